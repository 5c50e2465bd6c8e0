"""Tables as people save them: any separator, decimal commas, quotes, titles and unit rows."""
