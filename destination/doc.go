// Package destination is what the client of a vendor is built from, in this
// module or in yours. docs/adding-a-vendor.md walks through one.
//
// [Define] makes a client known to an app. [Register] gives a client its service, [Admit] applies the shopper's consent,
// and [Options] sets a task's priority and id. [HTTPClient] makes the calls. Its
// errors tell the runner whether to retry, and contain no secret, URL or
// shopper's data. [Verdict] does the same for a call made with any other client.
package destination
