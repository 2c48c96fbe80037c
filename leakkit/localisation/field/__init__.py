"""What crews find in the field, as evidence on where a leak is. See docs/methods/field-tests.md."""
