"""How a curve meets its ends: pinned to them, truncated next to them, or closed on itself."""
