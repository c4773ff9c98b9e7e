"""The layers that we add to a viewer: results, the split view, the plot and marks."""
