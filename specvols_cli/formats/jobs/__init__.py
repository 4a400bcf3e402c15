"""What specvols writes: job folders, landscapes, movies and selections."""
