"""What a user asks for: settings, presets and flagfiles, and the network that they come to."""
