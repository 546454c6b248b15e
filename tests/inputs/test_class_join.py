"""A class file's columns get their roles from the labels, in a folder, for a model, and as a data frame."""

import numpy as np
import pandas as pd
import pytest

from synczsl import ZeroShotClassifier
from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.inputs.lists import read_name_list
from synczsl.inputs.prose_tables import read_prose
from synczsl.pipeline.choices import settings_for
from synczsl.pipeline.loading import build_dataset
from synczsl.pipeline.make_task import make_task
from synczsl.semantics.attributes import warn_of_scales
from synczsl.semantics.kinds import describe

NAMES = ["ablet", "borvin", "cundle", "drask", "elmot", "fenrik", "golph", "harnet"]
TRAITS = pd.DataFrame(np.random.default_rng(0).random((8, 3)).round(2), NAMES, ["crest", "mask", "bars"])
WIDE = TRAITS.reset_index(names="species")
LONG = WIDE.melt("species", var_name="trait")
IDS = [4100 + 7 * place for place in range(8)]
COMMON = [f"marsh {name[::-1]}" for name in NAMES]
GROUPS = ["Aves", "Mammalia"] * 4
X = np.repeat(TRAITS.to_numpy()[:6], 2, axis=0)
Y = np.repeat(NAMES[:6], 2)


def write(folder, files, names=NAMES, unseen=True):
    """Six seen classes, and two unseen ones. Those have rows, and are listed, or else have neither."""
    labels = np.repeat(names if unseen else names[:6], 2)
    np.save(folder / "features.npy", np.random.default_rng(0).random((len(labels), 3)))
    for name, content in (
        {"labels.txt": labels} | ({"unseen.txt": names[6:]} if unseen else {}) | files
    ).items():
        if isinstance(content, pd.DataFrame):
            content.to_csv(folder / name, index=False)
        else:
            (folder / name).write_text("\n".join(map(str, content)))
    return folder


def task_of(folder):
    dataset = load_folder(folder)
    return make_task(dataset, describe(dataset, ["attributes"]))


def traits_of(folder):
    task = task_of(folder)
    source = task.descriptions["attributes"]
    assert task.seen_count == 6
    return pd.DataFrame(source.values, task.classes, source.columns)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_like=True, atol=1e-6)


def warnings_in(caplog):
    return " ".join(record.message for record in caplog.records if record.levelname == "WARNING")


def shuffled(seed):
    """The traits, long or wide, in any order, among columns that describe nothing."""
    random = np.random.default_rng(seed)
    strays = pd.DataFrame({"taxon_id": IDS, "name": COMMON, "url": [f"x.org/{x}" for x in IDS]}, NAMES)
    table = (WIDE, LONG)[seed % 2].join(strays.loc[:, random.random(3) < 0.6], on="species")
    table = table.rename(columns={"species": random.choice(["species", "Taxon", "binomial"])})
    return table.sample(frac=1, random_state=random).sample(frac=1, axis=1, random_state=random)


@pytest.mark.parametrize("seed", range(24))
def test_the_order_of_rows_and_columns_and_stray_columns_change_nothing(tmp_path, seed):
    assert_same(traits_of(write(tmp_path, {"attributes.csv": shuffled(seed)})), TRAITS)


@pytest.fixture(scope="module")
def model():
    return ZeroShotClassifier(lam=0.01, sigma=1, folds=0).fit(X, Y, TRAITS)


@pytest.mark.parametrize("seed", range(12))
def test_a_model_reads_the_same_table_as_a_file_and_as_a_frame(tmp_path, model, seed):
    table = shuffled(seed)
    table.to_csv(tmp_path / "new.csv", index=False)
    for given in (table, tmp_path / "new.csv"):
        assert list(model.predict(X, given)) == list(model.predict(X, TRAITS))


@pytest.mark.parametrize("table", [WIDE.assign(kind=GROUPS).rename(columns={"kind": "class"}), LONG])
def test_a_frame_needs_no_index_even_for_classes_that_are_new(table):
    table = table.iloc[:, ::-1]
    new = table[table.species.isin(NAMES[6:])]
    model = ZeroShotClassifier(lam=0.01, sigma=1, folds=0).fit(X, Y, table.drop(new.index))
    assert list(model.predict(TRAITS.to_numpy()[6:], new)) == NAMES[6:]


@pytest.mark.parametrize("heading", ["taxon_id", "code"])
def test_the_labels_may_be_a_column_of_ids(tmp_path, heading):
    folder = write(tmp_path, {"attributes.csv": WIDE.assign(**{heading: IDS})}, IDS)
    assert_same(traits_of(folder), TRAITS.set_axis(list(map(str, IDS))))


def test_row_numbers_are_never_taken_for_the_labels(tmp_path):
    write(tmp_path, {"attributes.csv": WIDE.reset_index()}, list(range(8)))
    with pytest.raises(InputError, match="which class each stands for"):
        load_folder(tmp_path)


def test_a_long_table_may_have_units_categories_gaps_and_any_headings(tmp_path):
    homes = pd.DataFrame({"species": NAMES, "trait": "home", "value": ["wood", "sea"] * 4})
    table = pd.concat([LONG.assign(unit="mm")[1:], homes]).set_axis(
        ["Art", "Merkmal", "Wert", "Einheit"], axis=1
    )
    expected = TRAITS.assign(**{"home=wood": [1.0, 0] * 4, "home=sea": [0, 1.0] * 4})
    expected.loc["ablet", "crest"] = TRAITS.crest[1:6].mean()
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table})), expected)


@pytest.mark.parametrize(
    ("faulty", "cause", "mended"),
    [
        (pd.concat([LONG, LONG[:1].assign(value=9)]), "Keep one row", LONG),
        (
            LONG.assign(sd=np.arange(24) / 50).rename(columns={"value": "x"}),
            "with one 'value'",
            LONG.assign(sd=np.arange(24) / 50),
        ),
        (LONG.assign(value=["0.5.1", *LONG.value[1:]]), "'crest'.*'0.5.1' is not a number", LONG),
    ],
)
def test_a_long_tables_fault_is_named_with_advice_that_works(tmp_path, faulty, cause, mended):
    with pytest.raises(InputError, match=cause):
        load_folder(write(tmp_path, {"attributes.csv": faulty}))
    assert_same(traits_of(write(tmp_path, {"attributes.csv": mended})), TRAITS)


@pytest.mark.parametrize("code", [-999, -9999, 9999, 999, -99, -999.9])
def test_a_code_of_nines_is_unknown_in_training_and_for_a_model(tmp_path, caplog, model, code):
    coded, blank = TRAITS.copy(), TRAITS.copy()
    coded.loc[["ablet", "golph"], "mask"], blank.loc[["ablet", "golph"], "mask"] = code, np.nan
    found = traits_of(write(tmp_path, {"attributes.csv": coded.reset_index()}))
    assert_same(found, blank.fillna(blank[:6].mean()))
    assert f"'ablet' has {code} under 'mask'" in warnings_in(caplog)
    np.testing.assert_allclose(model.decision_function(X, coded[6:]), model.decision_function(X, blank[6:]))


def test_nines_among_values_of_their_size_are_a_value(tmp_path, caplog):
    table = TRAITS.assign(mass=[400.0, 999, 850, 400, 20, 90, 999, 5]) * [900, 900, 900, 1]
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table.reset_index()})), table)
    assert not warnings_in(caplog)


@pytest.mark.parametrize("value", [-1, 99, -888])
def test_any_other_far_value_is_named_until_it_is_written_as_unknown(tmp_path, caplog, value):
    table = WIDE.assign(mask=[*WIDE["mask"][:7], value])
    task_of(write(tmp_path, {"attributes.csv": table}))
    assert f"'harnet' has {value} under 'mask'" in warnings_in(caplog)
    caplog.clear()
    task_of(write(tmp_path, {"attributes.csv": table.replace(value, "NA")}))
    assert not warnings_in(caplog)


def test_described_classes_with_no_samples_are_left_out_until_they_are_listed(tmp_path, caplog):
    table = pd.concat([WIDE[:1].assign(species="aaa", crest=2), WIDE, pd.DataFrame({"species": ["blank"]})])
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table})), TRAITS)
    assert "'aaa'" in warnings_in(caplog)
    assert task_of(write(tmp_path, {"unseen.txt": ["aaa", *NAMES[6:]]})).classes[6:] == ["aaa", *NAMES[6:]]
    with pytest.raises(InputError, match="no attribute of 'blank' is known"):
        task_of(write(tmp_path, {"unseen.txt": ["blank", *NAMES[6:]]}))


NUMBERED = [f"{number} {name}" for number, name in zip([2, 3, 4, 737, 6, 7, 18, 9], NAMES, strict=True)]
SPECIES = pd.DataFrame({"kingdom": "Animalia", "class": GROUPS, "latin": NAMES, "english": COMMON})
LISTS = {
    "a taxonomy": ({"classes.csv": SPECIES}, NAMES),
    "a taxonomy, by its last column": ({"classes.csv": SPECIES}, COMMON),
    "ids, and no usual heading": ({"classes.csv": SPECIES.drop(columns="class").assign(key=IDS)}, NAMES),
    "names that start with numbers": ({"classes.txt": NUMBERED}, NUMBERED),
    "genus and species": (
        {"classes.csv": pd.DataFrame({"genus": "Pica", "species": NAMES})},
        [f"Pica {name}" for name in NAMES],
    ),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_class_list_adds_the_unseen_classes_as_the_labels_would_name_them(tmp_path, name):
    files, names = LISTS[name]
    dataset = load_folder(write(tmp_path, files, names, unseen=False))
    assert sorted(dataset.classes[index] for index in dataset.unseen) == sorted(names[6:])
    assert dataset.classes == sorted(names)
    assert read_name_list(tmp_path / next(iter(files)), names) == names


def test_the_labels_may_be_any_column_of_ids_in_a_class_list(tmp_path):
    files = {"classes.csv": SPECIES.assign(key=IDS), "unseen.txt": NAMES[6:]}
    assert load_folder(write(tmp_path, files, IDS)).classes == NAMES


def test_unseen_names_may_start_with_numbers_too(tmp_path):
    files = {"classes.txt": NUMBERED, "unseen.txt": NUMBERED[6:]}
    assert load_folder(write(tmp_path, files, NUMBERED, unseen=False)).classes == sorted(NUMBERED)


def test_numbers_that_match_nothing_are_named_until_they_are_quoted(tmp_path, caplog):
    (tmp_path / "new.txt").write_text("737 Max\n40 foot")
    assert read_name_list(tmp_path / "new.txt", NUMBERED) == ["737 Max", "40 foot"]
    assert read_name_list(tmp_path / "new.txt") == ["Max", "foot"]
    assert "'737', '40' are taken for ids" in warnings_in(caplog)
    (tmp_path / "new.txt").write_text('"737 Max"\n"40 foot"')
    assert read_name_list(tmp_path / "new.txt") == ["737 Max", "40 foot"]


def test_an_unusual_heading_is_skipped_or_else_named(tmp_path, caplog):
    assert load_folder(write(tmp_path, {"classes.csv": ["family", *NAMES]})).classes == NAMES
    assert not warnings_in(caplog)
    (tmp_path / "unseen.txt").unlink()
    assert "family" in load_folder(write(tmp_path, {}, unseen=False)).classes
    assert "'family' may be a heading" in warnings_in(caplog)
    for first in (["class"], ["class", "family"]):
        caplog.clear()
        dataset = load_folder(write(tmp_path, {"classes.csv": [*first, *NAMES]}, unseen=False))
        assert (dataset.classes, warnings_in(caplog)) == (sorted([*first[1:], *NAMES]), "")


def test_a_likely_heading_is_named_though_the_labels_are_numbers(tmp_path, caplog):
    load_folder(write(tmp_path, {"classes.csv": ["family", *NAMES]}, list(range(8)), unseen=False))
    assert "'family' may be a heading" in warnings_in(caplog)


def test_what_the_labels_and_the_list_do_not_share_is_named(tmp_path, caplog):
    load_folder(write(tmp_path, {"classes.txt": [*NAMES[1:], "ivold"]}))
    assert "classes.txt does not list the labels 'ablet'" in warnings_in(caplog)
    assert "'ivold'" in warnings_in(caplog)
    caplog.clear()
    load_folder(write(tmp_path, {"classes.txt": NAMES}))
    assert not warnings_in(caplog)


def test_a_name_that_is_listed_twice_is_named_and_kept_apart_by_its_number(tmp_path, caplog):
    np.save(tmp_path / "attributes.npy", TRAITS.to_numpy())
    found = traits_of(write(tmp_path, {"classes.txt": [*NAMES[:5], "borvin", *NAMES[6:]]}, list(range(8))))
    assert "classes.txt: entries 2 and 6 are 'borvin'" in warnings_in(caplog)
    np.testing.assert_allclose(found.loc[["borvin, 1", "borvin, 5"]], TRAITS.iloc[[1, 5]])


def test_a_mistyped_template_fails_before_the_data_set_is_opened(tmp_path):
    settings = settings_for(tmp_path / "absent", {"semantic": "clip", "semantic.templates": ["a photo"]})
    with pytest.raises(InputError, match="must be a text with one"):
        build_dataset(settings)
    (tmp_path / "prompts.txt").write_text("art of {}")
    settings = settings_for(write(tmp_path, {}), {"semantic": "clip", "semantic.templates": "prompts.txt"})
    assert build_dataset(settings).classes == NAMES


@pytest.mark.parametrize(
    "table",
    [
        LONG.assign(trait=[*LONG.trait[:-1], "BARS."]),
        LONG.set_axis(["scientificName", "measurementType", "measurementValue"], axis=1).assign(n=range(24)),
        LONG.assign(u=LONG.trait.str[0], trait_id=LONG.trait.factorize()[0]).iloc[:, ::-1],
        WIDE.assign(taxonID=IDS),
        WIDE.set_axis([0] * 6 + [1] * 2).reset_index(names="split"),
    ],
)
def test_tables_as_databases_export_them_give_the_same_traits(tmp_path, table):
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table})), TRAITS)


def test_a_column_that_numbers_the_rows_is_named(tmp_path, caplog):
    warn_of_scales(task_of(write(tmp_path, {"attributes.csv": WIDE.assign(No=[1, 8, 7, 6, 2, 5, 3, 4])})))
    assert "'No' is on a far larger scale" in warnings_in(caplog)


def test_units_that_differ_within_an_attribute_are_named(tmp_path, caplog):
    load_folder(write(tmp_path, {"attributes.csv": LONG.assign(unit=["cm"] + ["mm"] * 23)}))
    assert "'unit' is not used. It varies" in warnings_in(caplog)


@pytest.mark.parametrize("heading", ["class", "species"])
@pytest.mark.parametrize("alike", [NAMES[:2], NAMES[:1] * 2])
def test_new_classes_are_not_named_after_those_that_they_look_like(tmp_path, model, heading, alike):
    table = TRAITS[:2].set_axis(pd.Index(["okapi", "lynx"], name=heading)).assign(looks_like=alike)
    table.to_csv(tmp_path / "new.csv")
    for given in (table, table.reset_index(), tmp_path / "new.csv"):
        assert list(model.predict(X[[0, 2]], given)) == ["okapi", "lynx"]


def test_nor_are_new_classes_in_prose(tmp_path):
    (tmp_path / "new.csv").write_text("class,looks_like,text\nokapi,ablet,has striped legs")
    assert read_prose(tmp_path / "new.csv", NAMES) == {"okapi": "has striped legs"}


@pytest.mark.parametrize(
    "table",
    [
        pd.concat([WIDE.assign(sex="male"), WIDE.assign(sex="female", bars=WIDE.bars + 1)]),
        pd.concat([WIDE.assign(home=GROUPS), WIDE[:1].assign(home="sea")])[["species", "home", "bars"]],
    ],
)
def test_a_wide_table_with_a_repeated_class_is_not_taken_for_a_long_one(tmp_path, table):
    with pytest.raises(InputError, match="'ablet' is already in row"):
        load_folder(write(tmp_path, {"attributes.csv": table}))


@pytest.mark.parametrize(("highest", "is_named"), [(449, False), (190, True)])
def test_nines_that_are_not_far_are_a_value(tmp_path, caplog, highest, is_named):
    table = 100 * TRAITS.assign(price=0)
    table["price"] = [99.0, 129, 150, highest, 999, 149, 100, 120]
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table.reset_index()})), table)
    assert ("has 999" in warnings_in(caplog)) == is_named


def test_notes_do_not_rename_the_classes(tmp_path):
    table = pd.DataFrame({"animal": NAMES, "notes": [f"seen near camp {x}" for x in IDS]})
    assert load_folder(write(tmp_path, {"classes.csv": table})).classes == NAMES


@pytest.mark.parametrize("form", ["{1}", "{0},{1}"])
def test_a_label_is_no_heading_in_the_class_list(tmp_path, form):
    names = ["target", *NAMES[1:]]
    np.save(tmp_path / "attributes.npy", TRAITS.to_numpy())
    found = traits_of(write(tmp_path, {"classes.csv": list(map(form.format, range(8), names))}, names))
    np.testing.assert_allclose(found.loc[names], TRAITS)


def test_far_values_do_not_hide_each_other(tmp_path, caplog):
    table = WIDE.copy()
    table.loc[[1, 2], "mask"] = 85, 62
    task_of(write(tmp_path, {"attributes.csv": table}))
    assert "has 85 under 'mask', which is far unlike the other values (2 in all)" in warnings_in(caplog)


def test_a_lone_minus_one_among_measurements_is_named(tmp_path, caplog):
    table = WIDE.assign(mask=[12.5, -1, 30, 41, 18, 22, 9, 35])
    task_of(write(tmp_path, {"attributes.csv": table}))
    assert "has -1 under 'mask'" in warnings_in(caplog)


def test_of_several_columns_of_values_a_long_table_gives_the_plainest(tmp_path):
    table = LONG.assign(verbatimTraitValue=10 * LONG["value"], basis_of_value="measurement")
    assert_same(traits_of(write(tmp_path, {"attributes.csv": table})), TRAITS)


def test_a_class_with_units_of_its_own_is_named(tmp_path, caplog):
    table = LONG.assign(unit=np.where(LONG["species"] == "drask", "m", "cm"))
    task_of(write(tmp_path, {"attributes.csv": table}))
    assert "'unit' is not used. It varies within an attribute" in warnings_in(caplog)


def test_new_species_are_not_named_after_their_families(tmp_path, model, caplog):
    new = WIDE[6:].assign(species=["ivold", "jessop"]).rename(columns={"species": "scientific_name"})
    for rank in ("family", "class"):
        new.assign(**{rank: GROUPS[:2]})[[rank, *new]].to_csv(tmp_path / f"{rank}.csv", index=False)
    assert set(model.predict(X, tmp_path / "family.csv")) <= {"ivold", "jessop"}
    model.predict(X, tmp_path / "class.csv")
    assert "'scientific_name' is not used. If it names the classes" in warnings_in(caplog)
