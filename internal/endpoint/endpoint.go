// Package endpoint marks a service's account as a mere URL. Two URLs that are in
// use at once are two installations, but one that follows another is a correction.
package endpoint

import "strings"

// mark cannot begin an account that a user gives.
const mark = "\x00endpoint "

// Account returns the account of a service that calls url.
func Account(url string) string { return mark + url }

// Is reports whether [Account] returned account.
func Is(account string) bool { return strings.HasPrefix(account, mark) }
