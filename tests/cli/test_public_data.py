"""Whole jobs on public files, exactly as they were published."""

import re

import pytest
from numpy.testing import assert_allclose

import distcat


def test_a9a(run, shared_data):
    flags = "--loss logistic --l2 3.0711587e-5 --tol 1e-6 --shards 2 -o model.npz --json"
    assert round(run(f"fit {shared_data}/libsvm/a9a.gz {flags}").json["objective"], 6) == 0.323349
    scored = run(f"predict model.npz {shared_data}/libsvm/a9a.t.gz --json").json
    assert scored["accuracy"] == pytest.approx(0.85, abs=0.003)


def test_adult_with_a_cross_validated_penalty(run, shared_data):
    run(f"fit {shared_data}/tabular/adult.data.gz --cv 3 --penalties 5 --shards 2 -o model.npz")
    predict = f"predict model.npz {shared_data}/tabular/adult.test.gz --json"
    flags = run(predict, status=2).err.rpartition(" add ")[2]
    assert run(f"{predict} {flags}").json["accuracy"] == pytest.approx(0.85, abs=0.005)


def test_a_lasso_path_for_flight_delays(run, shared_data):
    flags = (
        "--target arr_delay --where 'month == 1' --drop tailnum --penalties 8 --standardize --shards 2 --json"
    )
    sizes = [
        step["nonzero"] for step in run(f"fit {shared_data}/tabular/flights.csv.gz {flags}").json["path"]
    ]
    assert sizes[0] == 0 < sizes[1] < sizes[-1]


def test_claim_rates_match_glum(run, shared_data):
    columns = "--categorical coverage,sex,fuel,use,fleet,postcode --keep ageph,bm,power,agec"
    flags = f"--target nclaims --exposure expo {columns} --l2 1e-4 --shards 2 --json"
    found = run(f"fit {shared_data}/tabular/beMTPL97.csv.gz {flags}").json
    # Half the mean deviance plus the penalty, at the answer of glum 3.4.1 with gradient_tol=1e-10.
    assert found["objective"] == pytest.approx(0.2975928981222287, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "score", "low", "high"),
    [
        ("california_housing.csv.gz --target median_house_value", "rmse", 68_000, 69_500),
        ("covtype_15120.csv.gz --target Cover_Type --drop Id --l2 1e-3", "accuracy", 0.67, 0.73),
    ],
)
def test_raw_tables_fit(arguments, score, low, high, run, shared_data):
    assert (
        low < run(f"fit {shared_data}/tabular/{arguments} --shards 2 --json").json["training"][score] < high
    )


@pytest.mark.parametrize(("name", "flag"), [("Longley", ""), ("Norris", ""), ("NoInt1", "--no-intercept")])
def test_nist_coefficients_to_six_digits(name, flag, run, shared_data):
    file = shared_data / f"reference/nist/{name}.dat"
    run(f"fit {file} --skip-rows 60 --target 0 --tol 1e-12 --shards 2 {flag} -o model.npz")
    certified = [
        float(value) for value in re.findall(r"^ +B\d +(\S+) +\S+ *$", file.read_text(), re.MULTILINE)
    ]
    model = distcat.load("model.npz")
    assert_allclose([model.intercept, *model.coef][bool(flag) :], certified, rtol=1e-7)
