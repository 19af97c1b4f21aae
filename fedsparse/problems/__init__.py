"""Objectives and data generators."""
