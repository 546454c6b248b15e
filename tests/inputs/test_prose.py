import json

import numpy as np
import openpyxl
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from synczsl.data.dataset import as_prose
from synczsl.data.names import words_of
from synczsl.errors import InputError
from synczsl.features.text_encoder import sentences
from synczsl.inputs.prose_tables import holds_prose, read_prose
from synczsl.semantics.prose import fit_prose
from tests.problems import unit

TEXTS = {"Robin": "Small, red breast; sings", "Blue Tit": 'A "blue" cap'}


@pytest.mark.parametrize(
    "content",
    [
        'class,text\nRobin,"Small, red breast; sings"\nBlue Tit,"A ""blue"" cap"\n',
        'Robin,Small, red breast; sings\nBlue Tit,A "blue" cap',
        'class,text\r\nRobin,Small, red breast; sings\r\n\r\nBlue Tit,A "blue" cap,,\r\n,,',
        'sep=;\nName;Description\nRobin;"Small, red breast; sings"\nBlue Tit;A "blue" cap',
        'My birds\n\nspecies\tarticle\nRobin\tSmall, red breast; sings\nBlue Tit\tA "blue" cap',
        ',class,text\n0,Robin,"Small, red breast; sings"\n1,Blue Tit,A "blue" cap',
        'text,year,class\n"Small, red breast; sings",1,Robin\nA "blue" cap,2,Blue Tit',
        'bird,short description\nRobin,"Small, red breast; sings"\nBlue Tit,A "blue" cap',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it_gives_the_same_texts(tmp_path, content, encoding):
    (tmp_path / "texts.csv").write_bytes(content.encode(encoding))
    assert read_prose(tmp_path / "texts.csv") == TEXTS


def test_names_with_commas_survive_a_table_of_tabs(tmp_path):
    (tmp_path / "texts.tsv").write_text("Warbler, Cerulean\tblue\nWarbler, Pine\tyellow")
    assert read_prose(tmp_path / "texts.tsv") == {"Warbler, Cerulean": "blue", "Warbler, Pine": "yellow"}


def test_a_workbook_and_a_long_text_of_many_lines_are_read(tmp_path):
    book, long = openpyxl.Workbook(), "one line, 2\n" * 20_000 + "end"
    for row in [("class", "text"), *TEXTS.items()]:
        book.active.append(row)
    book.save(tmp_path / "texts.xlsx")
    (tmp_path / "texts.csv").write_text(f'class,text\nRobin,"{long}"\nWren,tiny')
    assert read_prose(tmp_path / "texts.xlsx") == TEXTS
    assert read_prose(tmp_path / "texts.csv") == {"Robin": long, "Wren": "tiny"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("class,text\nRobin,red\nWren,", "line 3: 'Wren' has no text"),
        ("class,text\n,red\nWren,tiny", "line 2: the class has no name"),
        ('class,text\nRobin,"red\nWren,tiny', "line 2: a quotation mark is unpaired"),
        ("class,wing,tail\nRobin,1,2", "no column of prose"),
        ("Robin,0.5,0.25\nWren,1,0", "has no text"),
        ("class,text,source\nRobin,small, red,wiki", "line 2: more cells than headings"),
        ("class,text", "describes no class"),
    ],
)
def test_a_faulty_table_is_named_with_its_line(tmp_path, content, words):
    (tmp_path / "texts.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        read_prose(tmp_path / "texts.csv")
    lacks_only_one_text = content.endswith("Wren,")  # CLIP reads such a table.
    assert holds_prose(tmp_path / "texts.csv") == lacks_only_one_text


def test_the_vectors_are_scikit_learns_fitted_on_the_seen_classes_alone():
    texts = ["red red red breast", "blue cap, red legs", "long blue tail", "blue blue legs and unheard words"]
    found = fit_prose(as_prose(list("abcd"), texts), 3, "here")
    vectorizer = TfidfVectorizer(sublinear_tf=True).fit(texts[:3])
    assert list(found.columns) == vectorizer.get_feature_names_out().tolist()
    np.testing.assert_allclose(unit(found.values), vectorizer.transform(texts).toarray())


def test_a_description_with_no_known_word_is_named():
    with pytest.raises(InputError, match="the description of 'c' has no word"):
        fit_prose(as_prose(list("abc"), ["red breast", "blue cap", "ganz anders"]), 2, "here")


SENTENCES = {"file": ["it is flat, and rough", "it is of steel"], "saw": ["it has many teeth"]}
PAIRS = [(name, sentence) for name, texts in SENTENCES.items() for sentence in texts]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", json.dumps(SENTENCES, indent=1)),
        ("a.json", json.dumps({name: "\n\n".join(texts) for name, texts in SENTENCES.items()})),
        ("a.json", json.dumps([{"class": name, "sentences": texts} for name, texts in SENTENCES.items()])),
        ("a.json", json.dumps({"class": list(SENTENCES), "text": list(SENTENCES.values())})),
        ("a.json", json.dumps(PAIRS)),
        ("a.jsonl", "\n".join(json.dumps({"id": 7, "tool": name, "looks": text}) for name, text in PAIRS)),
        ("a.csv", "\n".join(",".join(row) for row in [("class", "sentence"), *PAIRS])),
        (
            "a.csv",
            'class,shape,stuff,notes\nfile,"it is flat, and rough",it is of steel,seen by the team\n'
            "saw,,it has many teeth,",
        ),
    ],
)
def test_several_sentences_of_a_class_are_joined_and_stay_sentences(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert holds_prose(tmp_path / name)
    assert {name: sentences(text) for name, text in read_prose(tmp_path / name).items()} == SENTENCES


def test_the_heading_text_wins_and_other_prose_is_warned_of(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("class,song,text\nRobin,a long sweet warble,red")
    assert read_prose(tmp_path / "a.csv") == {"Robin": "red"}
    assert "the column 'song' is not used. To read it as prose" in caplog.text


def test_a_first_row_that_may_be_a_header_is_warned_of_unless_it_is_a_known_class(tmp_path, caplog):
    (tmp_path / "a.csv").write_text(
        "Bird,Its looks\nRobin,small with a red breast\nWren,tiny and brown all over"
    )
    read_prose(tmp_path / "a.csv", ["bird"])
    assert not caplog.text
    read_prose(tmp_path / "a.csv", ["Robin"])
    assert "'Bird', 'Its looks', may be a header" in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("有条纹，Réd猫", ["red", "有", "条", "纹", "有条", "条纹", "猫"]),
        ("ﾊﾟﾝ、か\u3099", ["パ", "ン", "パン", "が"]),
        ("มีขน", ["ม", "ี", "ข", "น", "มี", "ีข", "ขน"]),
        ("काली गाय।", ["काली", "गाय"]),
    ],
)
def test_each_script_is_split_in_its_own_way(text, words):
    assert words_of(text) == words


def test_scripts_with_spaces_are_split_as_the_releases_did():
    text = "Größe™ a x_1 ❤️red, зверь ζώο 동물 حيوان 3.14 l'été"
    released = TfidfVectorizer(strip_accents="unicode", token_pattern=r"\b\w\w+\b").build_analyzer()
    assert words_of(text) == words_of(text, by_script=False) == released(text)


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1251", "этот зверь полосатый и пятнистый, он живёт в большом лесу"),
        ("cp1253", "ζώο με ρίγες και λευκό τρίχωμα που ζει στο δάσος"),
        ("gbk", "常见，这种动物有条纹和斑点和鳞片。"),
        ("cp1252", "bête rayée à pelage épais"),
    ],
)
def test_texts_in_a_legacy_code_page_are_decoded_with_a_warning(tmp_path, caplog, page, text):
    (tmp_path / "a.csv").write_bytes("".join(f"k{number},{text}\n" for number in range(8)).encode(page))
    assert set(read_prose(tmp_path / "a.csv").values()) == {text}
    assert "is not UTF-8" in caplog.text


def test_a_models_words_settle_a_code_page_that_the_text_cannot(tmp_path):
    (tmp_path / "a.csv").write_bytes("owl,лес".encode("cp1251"))
    with pytest.raises(InputError, match="CSV UTF-8"):
        read_prose(tmp_path / "a.csv")
    assert read_prose(tmp_path / "a.csv", words=["лес"]) == {"owl": "лес"}
    assert read_prose(tmp_path / "a.csv", words=["ean"]) == {"owl": "ëåñ"}  # as a release garbled it


def test_known_classes_tell_the_column_of_names(tmp_path):
    (tmp_path / "a.csv").write_text("bird,class,description\nRobin,Aves,red\nWren,Aves,tiny")
    assert read_prose(tmp_path / "a.csv", ["robin"]) == {"Robin": "red", "Wren": "tiny"}


def test_rows_that_are_spelt_nearly_alike_are_kept_apart_with_a_warning(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("class,text\nA,pointed\na,round")
    assert read_prose(tmp_path / "a.csv", ["A", "a"]) == {"A": "pointed", "a": "round"}
    assert not caplog.text
    read_prose(tmp_path / "a.csv", ["a"])
    assert "'A' is spelt like another row's class" in caplog.text
