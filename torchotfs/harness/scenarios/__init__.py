"""What a recipe says of the link: its channels, frames and methods."""
