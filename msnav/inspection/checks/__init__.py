"""Tests for the usual set-up mistakes. Each compares two sensors directly, without the filter."""
