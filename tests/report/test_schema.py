from ctdenoise.report.schema import SCHEMA_FILE, schema_text


def test_the_schema_is_current():
    """`python -m ctdenoise.report.schema` makes it."""
    assert SCHEMA_FILE.read_text() == schema_text()
