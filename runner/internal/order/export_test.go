package order

// SetMaxSkipped lowers the limit, which takes gigabytes to reach. Call it before Run.
func (s *Sequencer) SetMaxSkipped(n int) { s.maxSkipped = n }
