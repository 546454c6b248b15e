from synczsl.errors import brief


def test_a_librarys_long_error_is_cut_between_words_and_shows_it():
    assert brief(OSError("no such\n  file")) == "no such file"
    assert brief(OSError("unreachable " * 100)).endswith(" unreachable …")
    assert brief(OSError()) == "OSError"


def test_one_long_word_keeps_its_start():
    assert brief(OSError("x" * 500)) == "x" * 200 + " …"
