// Package events tests what the fake vendors get for events as shops and their
// analytics clients write them. It has only tests.
//
// Its tests are not parallel: under the race detector, a busy one can make another miss the store's timeout.
package events
