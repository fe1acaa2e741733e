"""Array types, argument checks and versioned atomic files. It imports nothing else of qattn."""
