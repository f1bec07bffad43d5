// Package e2e tests Postlude as it is deployed: a web application and the
// worker as processes of their own, with real servers on loopback. A test that
// needs a server which is not installed is skipped.
package e2e
