"""The filter's main loop, and the dispatch of each sample to its aids."""
