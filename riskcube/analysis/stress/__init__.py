"""The stress test: what two failing groups would cost beyond their margin, and who funds it."""
