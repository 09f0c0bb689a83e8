"""From a file to a `RawTable`, whose cells keep their types, or to a `RawMatrix`."""
