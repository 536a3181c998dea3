"""The host: it calls the loop, and makes every decision between two calls."""
