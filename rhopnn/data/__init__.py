"""The demo's sample. CREDIT.txt says where it comes from."""
