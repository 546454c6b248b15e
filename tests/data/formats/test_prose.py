import numpy as np
import openpyxl
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from synczsl.data.formats.prose import holds_prose, read_prose
from synczsl.data.tfidf import as_prose, fit_prose
from synczsl.errors import InputError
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
        ("class,text\nRobin,red\nRobin,blue", "line 3: the class 'Robin' is described twice"),
        ("class,text\nRobin,red\nWren,", "line 3: 'Wren' has no text"),
        ("class,text\n,red\nWren,tiny", "line 2: the class has no name"),
        ('class,text\nRobin,"red\nWren,tiny', "line 2: a quotation mark is unpaired"),
        ("class,colour,song\nRobin,red,loud", "head the one column"),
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
