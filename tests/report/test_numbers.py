import pytest

from propensity.report.numbers import Figure, brief, count, number


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (0, "0"),
        (0.0030086, "0.00301"),
        (0.99996, "1.00"),
        (-1234567.8, "−1,234,568"),
        (3.8e-5, "3.80e−5"),
        (2e12, "2.00e12"),
    ],
)
def test_a_number_has_three_digits(value, text):
    assert number(value) == text


def test_settings_and_counts_have_no_needless_digits():
    assert [brief(value) for value in (100, 0.25, 1e-7)] == ["100", "0.25", "1e−7"]
    assert [count(value) for value in (655.71, 1e6, 3e40)] == ["656", "1,000,000", "3.00e40"]


@pytest.mark.parametrize(
    ("estimate", "interval", "texts"),
    [
        (0.0030086, (0.001694, 0.06751), ("+0.0030", "+0.0017 to +0.0675")),
        (1000.0123, (1000.0101, 1000.0145), ("+1,000.0123", "+1,000.0101 to +1,000.0145")),
        (-361.2, (-439.4, -293.1), ("−361", "−439 to −293")),
        (3.14e-7, (1.2e-7, 5.31e-7), ("+3.1e−7", "+1.2e−7 to +5.3e−7")),
        (0.0, (0.0, 0.0), ("0", "0 to 0")),
        # The lower end makes this "better", so it must not read as 0.
        (0.25, (0.0002, 0.5), ("+0.25", "+0.0002 to +0.50")),
    ],
)
def test_an_estimate_is_as_exact_as_its_interval(estimate, interval, texts):
    assert Figure(estimate, interval).texts(signed=True) == texts


@pytest.mark.parametrize(
    ("estimate", "interval", "texts"),
    [
        (6.31, (1.94, 10.79), ("+6.3%", "+1.9% to +10.8%")),
        (6.31, (6.02, 6.58), ("+6.3%", "+6.0% to +6.6%")),
        (0.312, (0.101, 0.523), ("+0.31%", "+0.10% to +0.52%")),
        (33.2, (0.004, 71.9), ("+33%", "+0.004% to +72%")),
    ],
)
def test_a_lift_has_one_decimal_unless_more_or_fewer_are_called_for(estimate, interval, texts):
    assert Figure(estimate, interval, "%").texts(signed=True) == texts
