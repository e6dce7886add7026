"""Methods for CEV with constant parameters. They all price the unit put."""
