"""What crews find in the field, as evidence on where a leak is; docs/guides/field-tests.md."""
