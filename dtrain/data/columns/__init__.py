"""From a `RawTable` to a `SiteTable`: each column gets its role, and text becomes numbers or levels."""
