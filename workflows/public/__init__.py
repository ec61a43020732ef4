"""The public interfaces were here. The package stays so that their old paths import through `moved.py`."""
