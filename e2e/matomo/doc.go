// Package matomo has only tests. They send shoppers' journeys to a real Matomo, and
// compare what it stores.
package matomo
