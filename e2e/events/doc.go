// Package events tests what the fake vendors get for events as shops and their
// analytics clients write them. It has only tests.
package events
