// Package integrations holds what the vendors' clients have in common. Each
// client is a package below it, and all have one shape:
//
//   - Service names the vendor's lane, breaker and variables.
//   - New builds a Client from a runner, a policy and a Config. In an app,
//     postlude.Open does that, and closes the client too.
//   - Track translates a shop event. App.Track calls it.
//   - A report (ReportX, or a verb such as UpsertContact) takes the vendor's own
//     fields and defers a call. Its error names what is wrong with the value, or
//     says why the runner did not take it. Its options apply to each task that
//     it defers, except that no key supersedes a purchase.
//   - A lookup calls the vendor at once, and returns an [Answer].
//
// A client without credentials is off: it does nothing, and returns no error.
//
// Track and the reports skip what comes from a crawler or lacks the consent that
// the vendor needs. A skip is counted by reason, and is no error. The few reports
// whose value has no Consent say why.
package integrations
