import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageOps

from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.errors import InputError

NOISE = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype=np.uint8)


def saved(path, picture=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (picture or Image.fromarray(NOISE)).save(path, **options)
    return path


def pixels(path, box=None):
    picture = PhotoFiles([path], None if box is None else np.array([box])).open(0)
    assert picture.mode == "RGB"
    return np.asarray(picture).astype(int)


def flat(value, dtype):
    return Image.fromarray(np.full((8, 8), value, dtype))


@pytest.mark.parametrize(
    ("name", "picture", "colour"),
    [
        ("grey.JPG", Image.new("L", (8, 8), 90), (90, 90, 90)),
        ("cmyk.jpg", Image.new("CMYK", (8, 8), (255, 0, 255, 0)), (0, 255, 0)),
        ("clear.png", Image.new("RGBA", (8, 8), (0, 0, 0, 0)), (255, 255, 255)),
        ("half.png", Image.new("RGBA", (8, 8), (255, 0, 0, 128)), (255, 127, 127)),
        ("grey-alpha.png", Image.new("LA", (8, 8), (0, 128)), (127, 127, 127)),
        ("palette.gif", Image.new("RGB", (8, 8), (10, 200, 30)).quantize(), (10, 200, 30)),
        ("bit.png", Image.new("1", (8, 8), 1), (255, 255, 255)),
        ("deep.png", flat(100 * 257, np.uint16), (100, 100, 100)),
        ("deep.pgm", flat(100 * 257, np.uint16), (100, 100, 100)),
        ("big-endian.tif", flat(100 * 257, ">u2"), (100, 100, 100)),
        ("float.tiff", flat(0.2, np.float32), (51, 51, 51)),
    ],
)
def test_every_colour_mode_gives_its_colour(tmp_path, name, picture, colour):
    assert np.abs(pixels(saved(tmp_path / name, picture)) - colour).max() <= 1


def test_a_transparent_palette_entry_is_white(tmp_path):
    assert (pixels(saved(tmp_path / "a.png", Image.new("P", (4, 4), 0), transparency=0)) == 255).all()


@pytest.mark.parametrize("picture", [flat(200.0, np.float32), flat(np.nan, np.float32), flat(200, np.int32)])
def test_pixels_of_unknown_range_are_refused(tmp_path, picture):
    with pytest.raises(InputError, match=r"odd\.tif.*8 or 16 bits"):
        pixels(saved(tmp_path / "odd.tif", picture))


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    path = saved(tmp_path / f"a.{suffix}", exif=exif)
    assert pixels(path).shape[:2] == ((20, 30) if orientation < 5 else (30, 20))
    with Image.open(path) as picture:
        assert np.array_equal(pixels(path), ImageOps.exif_transpose(picture))


@given(x=st.integers(-5, 29), y=st.integers(-5, 19), width=st.integers(6, 40), height=st.integers(6, 40))
def test_a_box_is_clipped_to_the_picture(tmp_path_factory, x, y, width, height):
    path = saved(tmp_path_factory.mktemp("box") / "a.png")
    expected = NOISE[max(y, 0) : y + height, max(x, 0) : x + width]
    assert np.array_equal(pixels(path, [x, y, width, height]), expected)


@pytest.mark.parametrize("box", [[40, 0, 5, 5], [3, 3, 0, 5], [np.nan, 0, 5, 5]])
def test_an_empty_box_is_named(tmp_path, box):
    with pytest.raises(InputError, match=r"a\.png: the box"):
        pixels(saved(tmp_path / "a.png"), box)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "bmp"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.7])
def test_a_cut_off_file_is_named(tmp_path, suffix, kept):
    path = saved(tmp_path / f"cut.{suffix}")
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(InputError, match=rf"cut\.{suffix}: cannot read"):
        pixels(path)


def test_postscript_under_a_photos_name_is_not_interpreted(tmp_path):
    with pytest.raises(InputError, match="none of JPEG"):
        pixels(saved(tmp_path / "a.jpg", format="EPS"))


def test_the_pixel_limit_is_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(InputError, match="more than 200 pixels"):
        pixels(saved(tmp_path / "a.png"))


def test_photos_are_found_among_what_archives_leave_behind(tmp_path):
    root = tmp_path / ".hidden-root"
    wanted = [saved(root / name) for name in ("a/1.PNG", "a/deep/2.jpeg", "b.JPG")]
    for name in (".DS_Store", "a/._1.PNG", "__MACOSX/a/1.png", ".thumbs/1.jpg", "Thumbs.db", "notes.txt"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"\0")
    assert find_photos(root) == wanted


def test_linked_folders_are_followed_but_not_in_circles(tmp_path):
    saved(tmp_path / "elsewhere" / "1.png")
    (tmp_path / "root").mkdir()
    (tmp_path / "root" / "link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere" / "back").symlink_to(tmp_path / "root")
    assert find_photos(tmp_path / "root") == [tmp_path / "root" / "link" / "1.png"]


def test_an_unreadable_image_type_is_named_not_skipped(tmp_path):
    (tmp_path / "IMG_1.HEIC").write_bytes(b"")
    with pytest.raises(InputError, match=r"IMG_1\.HEIC.*JPEG or PNG"):
        PhotoFiles(find_photos(tmp_path)).open(0)


def test_missing_things_are_named(tmp_path):
    with pytest.raises(InputError, match="absent"):
        find_photos(tmp_path / "absent")
    with pytest.raises(InputError, match=r"absent\.png"):
        PhotoFiles([tmp_path / "absent.png"]).fingerprint()


def test_the_fingerprint_follows_pictures_boxes_and_order(tmp_path):
    paths = [saved(tmp_path / "a.png"), saved(tmp_path / "b.png", Image.new("RGB", (4, 4)))]
    first = PhotoFiles(paths).fingerprint()
    assert PhotoFiles(paths).fingerprint() == first
    others = [PhotoFiles(paths[::-1]), PhotoFiles(paths, np.ones((2, 4))), PhotoFiles(paths, np.eye(2, 4))]
    digests = {first, *(photos.fingerprint() for photos in others)}
    saved(paths[0], Image.new("RGB", (5, 5)))
    assert len(digests | {PhotoFiles(paths).fingerprint()}) == 5
