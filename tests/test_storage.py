"""Files and pickles: of this release, of earlier formats, damaged and from the future."""

import copy
import gzip
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import expjax as ej
from expjax._distributions.family import Parameter
from expjax._distributions.forms import GammaPower

from .stored import examples

STORED = Path(examples.__file__).parent
X = np.array([0.5, 2.5])


def unzipped(name):
    return gzip.decompress((STORED / f"{name}.gz").read_bytes())


def template():
    """A tree of the form of `examples.everything`, in which one result stands for all."""
    result = ej.approximate(ej.Gamma(7, 1))
    like = examples.formulas(7.0) | dict.fromkeys(("sum", "atom", "kinks", "heavy"), result)
    return like | {
        "interval": result,
        "given terms": result,
        "batch": ej.stack([ej.stack([result] * 2)] * 2),
        "wrapped": ej.Mixture([0.1, 0.9], [result + 5, (result + 5) ** 3]),
        "likelihood": ej.FitResult(*(np.zeros((), t) for t in (float, float, bool, float, int))),
        "signal": ej.ExponentialFit(
            *np.zeros((2, 1), complex), *(np.zeros((), t) for t in (int, float, bool)), True
        ),
    }


@pytest.fixture(scope="module")
def old():
    return pickle.loads(unzipped("format1-all.pickle"))


def through_a_file(tree):
    file = io.BytesIO()
    ej.save(file, tree)
    file.seek(0)
    return ej.load(file)


def assert_holds_everything(found):
    for name, made in examples.formulas(2.0).items():
        assert eqx.tree_equal(found[name], made), name
    total = found["sum"]
    assert total.ok and total.num_terms == 1
    assert_allclose([total.pdf(X), ej.terms_pdf(total, X)], [stats.gamma(5).pdf(X)] * 2, rtol=1e-10)
    assert_allclose((total + found["Gamma"] * 3).cdf(X), stats.gamma(7).cdf(X), rtol=1e-10)
    assert_allclose(found["batch"].sf(4.0), stats.gamma([[5, 6], [7, 8]]).sf(4), rtol=1e-10)
    assert_allclose([found["atom"].cdf(0), found["atom"].var()], [np.exp(-2), 4], rtol=1e-12)
    assert not found["kinks"].ok
    assert_allclose(found["kinks"].cdf(X), [1 / 16, 15 / 16], rtol=1e-10)
    assert_allclose(found["heavy"].moment([1, 3]), [1, np.inf], rtol=1e-12)
    assert_allclose(ej.terms_pdf(found["interval"], X), stats.rayleigh(0, 2).pdf(X), atol=1e-6)
    assert found["interval"].ok and found["interval"].error > 1e-10
    assert_allclose(found["given terms"].terms()[1], [2, -2], rtol=1e-13)
    assert_allclose(found["wrapped"].mean(), (6 + 41) / 2, rtol=1e-10)
    assert_allclose(found["likelihood"].params, 1 / 4, rtol=1e-8)
    assert_allclose(found["signal"](X), np.exp(-2 * X), rtol=1e-9)


def test_a_pickle_of_format_1(old):
    assert_holds_everything(old)


def test_leaves_of_format_1():
    assert_holds_everything(ej.load(io.BytesIO(unzipped("format1-all.eqx")), like=template()))


def test_the_first_files_of_format_1():
    pickled = pickle.loads((STORED / "format1.pickle").read_bytes())
    for laws in (pickled, ej.load(STORED / "format1.eqx", like=examples.few(7.0))):
        assert_allclose([law.mean() for law in laws], [2, 13, 5, 3], rtol=1e-12)
        assert_allclose((laws[2] + laws[0]).cdf(6.0), stats.gamma(7).cdf(6), rtol=1e-10)


def test_files_of_format_2():
    assert_holds_everything(ej.load(STORED / "format2.expjax"))
    assert_holds_everything(pickle.loads(unzipped("format2.pickle")))


def assert_holds_signs(found):
    for name, means in examples.SIGNED_MEANS.items():
        laws = found[name] if isinstance(found[name], list) else [found[name]]
        assert_allclose(np.squeeze([law.mean() for law in laws]), means, atol=1e-9, err_msg=name)
    assert_allclose(found["sum"].logcdf([-30.0, 4.0]), stats.norm.logcdf([-30, 4], 3, 5), rtol=1e-9)
    assert_allclose(np.exp(found["atoms"].log_prob(-1.0)), np.exp(-0.5) / 2, rtol=1e-10)
    assert_allclose(found["bounded"].pdf(0.25), 1.5, rtol=1e-9)


@pytest.mark.parametrize(
    "read",
    [
        lambda: ej.load(STORED / "format2-signed.expjax"),
        lambda: pickle.loads(unzipped("format2-signed.pickle")),
        lambda: ej.load(io.BytesIO(unzipped("format2-signed.eqx")), like=examples.with_signs(7.0)),
    ],
    ids=["file", "pickle", "leaves"],
)
@pytest.mark.slow
def test_signed_variables_of_format_2(read):
    assert_holds_signs(read())


@pytest.mark.slow
def test_a_file_of_format_3():
    found = ej.load(STORED / "format3.expjax")
    assert_holds_signs(found)
    assert_allclose([law.cdf(1.0) for law in found["pieces"]], [0.5, stats.norm.cdf(-1), 0.5])
    assert_allclose([found["singular"].cdf(1.0), found["singular"].var()], [0.5, 4], rtol=1e-9)
    assert_allclose(ej.terms_pdf(found["fitted"], X), stats.gamma(5).pdf(X), rtol=1e-9)


@pytest.mark.parametrize(
    "trip", [through_a_file, lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy]
)
def test_round_trips_keep_every_bit(old, trip):
    tree = {**old, "unfitted": ej.Gamma(2, 1) * ej.Gamma(3, 1), 7: ("text", 1.5, None)}
    again = trip(tree)
    assert again.pop(7) == tree.pop(7) and jax.tree.structure(again) == jax.tree.structure(tree)
    for new, before in zip(jax.tree.leaves(again), jax.tree.leaves(tree), strict=True):
        assert_array_equal(new, before, strict=True)
    assert again["unfitted"].ok


def test_leaves_of_this_release(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "laws", examples.few(2.0))
    for read in (eqx.tree_deserialise_leaves, ej.load):
        laws = read(tmp_path / "laws", like=examples.few(7.0))
        assert_allclose([law.mean() for law in laws], [2, 13, 5, 3], rtol=1e-12)


def test_a_pickle_names_one_function_and_a_version(old):
    data = pickle.dumps(old["wrapped"], protocol=2)
    names = {arg for op, arg, _ in pickletools.genops(data) if op.name == "GLOBAL"}
    assert {name for name in names if "jax" in name} == {"expjax._storage.pickles restore"}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(data.replace(b"restore\nq\x00K\x03", b"restore\nq\x00K\x63", 1))


def test_pickles_opened_before_float64_is_on(old, tmp_path):
    (tmp_path / "new").write_bytes(pickle.dumps(old["sum"]))
    program = f"""
import pickle, expjax
try:
    pickle.load(open({str(STORED / "format1.pickle")!r}, "rb"))
except RuntimeError as error:
    print(error)
law = pickle.load(open({str(tmp_path / "new")!r}, "rb"))
import jax; jax.config.update("jax_enable_x64", True)
print(repr(float(law.pdf(4.0))))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    refusal, value = done.stdout.splitlines()
    assert "setup()" in refusal
    assert_allclose(float(value), stats.gamma(5).pdf(4), rtol=1e-13)


def test_damage_anywhere_is_reported_or_harmless(old):
    file = io.BytesIO()
    ej.save(file, old["sum"])
    data, refused = file.getvalue(), 0
    for place in np.random.default_rng(0).integers(len(data), size=60):
        with pytest.raises(ValueError, match="damaged"):
            ej.load(io.BytesIO(data[:place]))
        try:
            found = ej.load(io.BytesIO(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]))
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert eqx.tree_equal(found, old["sum"])
    assert refused > 30


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"format": 4}, r"format 4.*Upgrade"),
        ({"format": 2, "arrays": 0, "content": {"class": "Popen", "fields": {}}}, "damaged"),
    ],
)
def test_a_file_from_the_future_or_with_a_foreign_class(tmp_path, header, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("expjax.json", json.dumps(header))
    with pytest.raises(ValueError, match=message):
        ej.load(tmp_path / "file")


def test_files_of_another_kind_are_explained():
    with pytest.raises(ValueError, match="is a pickle"):
        ej.load(STORED / "format1.pickle")
    with pytest.raises(ValueError, match="like="):
        ej.load(STORED / "format1.eqx")
    with pytest.raises(ValueError, match="form of like"):
        ej.load(STORED / "format1.eqx", like=ej.Gamma(1, 1))


def test_a_failed_save_keeps_the_earlier_file(tmp_path):
    ej.save(tmp_path / "law", ej.Gamma(2, 1))
    with pytest.raises(TypeError, match="cannot be stored"):
        ej.save(tmp_path / "law", [ej.Gamma(3, 1), print])
    assert ej.load(tmp_path / "law") == ej.Gamma(2, 1)
    assert [path.name for path in tmp_path.iterdir()] == ["law"]


def test_a_small_file_cannot_take_much_memory(tmp_path):
    ej.save(tmp_path / "file", np.zeros(2**20))
    with pytest.raises(ValueError, match="max_bytes"):
        ej.load(tmp_path / "file", max_bytes=2**20)


def test_saving_keeps_permissions_and_spares_what_is_no_file(tmp_path):
    (tmp_path / "file").touch(0o640)
    ej.save(tmp_path / "file", ej.Gamma(2, 1))
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o640
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="regular file"):
        ej.save(tmp_path / "pipe", ej.Gamma(2, 1))
    assert (tmp_path / "pipe").is_fifo()


class Maxwell(GammaPower):
    scale: Parameter

    def _form(self):
        return 1.5, 2, jax.numpy.log(3**0.5 * self.scale)


def test_a_users_own_family_survives_pickling():
    law = Maxwell(2)
    assert_allclose(law.cdf(X), stats.maxwell.cdf(X, scale=2), rtol=1e-10)
    again = pickle.loads(pickle.dumps(ej.Mixture([0.5, 0.5], [law, law])))
    assert_allclose(again.cdf(X), stats.maxwell.cdf(X, scale=2), rtol=1e-10)
