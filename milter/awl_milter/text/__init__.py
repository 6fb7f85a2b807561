"""Text that people save or read: encodings, escapes, figures and the terminal. It imports nothing of ours."""
