"""The one reader of files and tables, for data, targets, covariates, sources, masks and regions."""
