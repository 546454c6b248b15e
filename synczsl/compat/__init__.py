"""What serves earlier releases: their module names, and their stored files in today's terms.

Everything here translates plain data, and knows no other package. Each file names the releases that it is
for. Start with `moved_modules.py`.
"""
