"""Whatever a file holds, reading it gives a result or our own error."""

import io
import random
import re
import shutil
import tracemalloc
import zipfile

import pandas as pd
import pytest

import gasjax
from gasjax._io import limits
from tests.io.samples import CORE, EXTENDED, FILES, GASLIB, gaslib_with, pandapipes_text, quiet, refusal

pytestmark = [quiet, pytest.mark.filterwarnings("error::RuntimeWarning")]

ROUNDS = 120
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"1e-320",
    b"1e308",
    b"nan",
    b"null",
    b"true",
    b"[]",
    b"{}",
    b"[[1]]",
    b'""',
]
WORDS += [
    b'"',
    b"'",
    b"\n",
    b"\0",
    b"\x81",
    "²é".encode(),
    b";",
    b",",
    b"9" * 400,
    b"inf",
    b"1.5",
    b"\\ud800",
]
TOKEN = re.compile(rb'"[\w .-]*"(?=[,}\]:])|[\w.-]+|.', re.S)


def damaged(data, chance):
    tokens = TOKEN.findall(data)
    words = [index for index, token in enumerate(tokens) if len(token) > 1 or token.isalnum()]
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.choice(words) if chance.random() < 0.85 else chance.randrange(len(tokens))
        tokens[at] = chance.choice([chance.choice(WORDS), tokens[chance.choice(words)]])
    lines = b"".join(tokens).split(b"\n")
    at = chance.randrange(len(lines))
    lines[at : at + 1] = lines[at : at + 1] * chance.choice([1, 1, 1, 1, 1, 0, 2])
    return b"\n".join(lines)[: chance.choice([None] * 19 + [chance.randrange(len(data))])]


def damaged_part(data, chance):
    archive, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    victim = chance.choice([name for name in archive.namelist() if "theme" not in name])
    with zipfile.ZipFile(result, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, damaged(archive.read(name), chance) if name == victim else archive.read(name))
    return result.getvalue()


def flipped(data, chance):
    changed = bytearray(data)
    for _ in range(3):
        changed[chance.randrange(len(data))] = chance.randrange(256)
    return bytes(changed)


def fuzz(read, paths, damage=damaged, rounds=ROUNDS):
    refused = 0
    for seed in range(rounds):
        chance = random.Random(seed)
        path = chance.choice(sorted(paths))
        whole = path.read_bytes()
        path.write_bytes(damage(whole, chance))
        try:
            read()
        except gasjax.InputError as error:
            refused += bool(str(error))
        path.write_bytes(whole)
    assert refused


@pytest.mark.parametrize("name", ["extended-v1.json", "spur.m", "gaslib", "extended-v1", "pandapipes"])
def test_damaged_text(tmp_path, name):
    if name == "pandapipes":
        valve = {
            "junction": 3,
            "element": 0,
            "et": "pi",
            "opened": True,
            "loss_coefficient": 2,
            "diameter_m": 0.1,
        }
        (tmp_path / "net.json").write_text(pandapipes_text(valve={0: valve}))
    elif (FILES / name).is_dir():
        shutil.copytree(FILES / name, tmp_path, dirs_exist_ok=True)
    else:
        shutil.copy(FILES / name, tmp_path)
    fuzz(lambda: gasjax.load(tmp_path), list(tmp_path.iterdir()))


@pytest.mark.parametrize("damage", [damaged_part, flipped])
def test_damaged_workbooks_and_zips(tmp_path, damage):
    gasjax.save(gasjax.load(CORE), tmp_path / "net.xlsx")
    shutil.make_archive(tmp_path / "net", "zip", GASLIB)
    for path in list(tmp_path.iterdir()):
        fuzz(lambda path=path: gasjax.load(path), [path], damage, ROUNDS // 3)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_damaged_scenarios(tmp_path, ending):
    net, path = gasjax.load(EXTENDED), tmp_path / f"days.{ending}"
    columns = {"scenario": ["x, y", "z"], "a": [1.5, 2], "mode:gate": "open", "height_ft:b": 3}
    getattr(pd.DataFrame(columns), f"to_{ending}")(path, index=False)
    fuzz(lambda: gasjax.load_scenarios(net, path), [path], damaged if ending == "csv" else flipped)


@pytest.mark.parametrize("entity", ['"tiny"', 'SYSTEM "title.txt"'])
def test_xml_entities_are_not_expanded(tmp_path, entity):
    (tmp_path / "title.txt").write_text("tiny")
    doctype = "<network", f"<!DOCTYPE network [<!ENTITY title {entity}>]>\n<network"
    assert "entities" in refusal(gaslib_with(tmp_path, "tiny.net", doctype, (">tiny<", ">&title;<")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"nodes": ' + "[" * 100_000, "64 levels of nesting"),
        ("<network>" + "<a>" * 100_000, "64 levels of nesting"),
        ("<network>" + "<a/>" * limits.XML_ELEMENTS, "3,000,000 XML elements"),
        ('{"nodes": [' + "," * limits.VALUES, "20,000,000 values"),
    ],
    ids=["deep JSON", "deep XML", "long XML", "long JSON"],
)
def test_input_beyond_a_limit_is_refused_before_it_is_parsed(tmp_path, text, cause):
    (tmp_path / "big").write_text(text)
    tracemalloc.start()
    message = refusal(tmp_path / "big")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cause in message and peak < 3 * len(text) + 2e6


@pytest.mark.parametrize(
    ("limit", "name", "cause"),
    [
        ("FILE_BYTES", "extended-v1.json", "bytes in one file"),
        ("UNPACKED_BYTES", "net.zip", "bytes when unpacked"),
        ("WORKBOOK_BYTES", "extended-v1.xlsx", "bytes when unpacked"),
        ("FILES", "net.zip", "3 files"),
        ("FILES", "extended-v1", "3 files"),
        ("ELEMENTS", "extended-v1.json", "3 elements"),
        ("ELEMENTS", "spur.m", "3 elements"),
        ("COLUMNS", "extended-v1", "3 columns"),
        ("LINE_LENGTH", "extended-v1", "characters in a line"),
        ("VALUES", "extended-v1.xlsx", "3 values"),
    ],
)
def test_each_limit_is_enforced(tmp_path, monkeypatch, limit, name, cause):
    path = shutil.make_archive(tmp_path / "net", "zip", GASLIB) if name == "net.zip" else FILES / name
    monkeypatch.setattr(limits, limit, 3)
    assert cause in refusal(path)
