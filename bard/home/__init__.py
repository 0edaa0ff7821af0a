"""What client and node share: a member's folder and settings, request signing, the reports."""
