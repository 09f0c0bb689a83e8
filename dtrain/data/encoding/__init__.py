"""From each site's `SiteSummary` to the one `Schema` by which all sites turn their tables into `Rows`."""
