"""The dynamics of the underlying, and the rates and dividends that go with them."""
