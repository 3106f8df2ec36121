from tests.tables.fuzzing import run


def test_any_bytes_give_a_distribution_or_an_error():
    outcomes = run(1500, seed=0)
    assert outcomes["read"] > 100
    assert outcomes["DataError"] > 100
