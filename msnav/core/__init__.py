"""The plain types that go into and come out of the algorithms, the input limits, and the settings' parts."""
