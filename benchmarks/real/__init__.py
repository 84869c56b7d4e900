"""The default call on real recordings, and on sources in real heads."""
