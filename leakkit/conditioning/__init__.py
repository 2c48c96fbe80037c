"""From SCADA rows to boundary values, zone balances and observations, and the check of readings against the model."""
