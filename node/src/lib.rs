//! The cache node: protocols in; store, peers and sources out.
