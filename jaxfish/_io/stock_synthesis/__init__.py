"""Stock Synthesis 3.30 data files, read as its source (SS_readdata_330.tpl) reads them."""
