"""Where frames come from: recordings, cameras and logs."""
