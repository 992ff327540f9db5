"""What a store holds: its layout, metadata, manifest and ledger."""
