"""From files, folders and lists to items."""
