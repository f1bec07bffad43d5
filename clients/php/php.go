// Package php holds the PHP client, for "worker php" to print. It is for Postlude's own packages.
package php

import _ "embed"

//go:embed Postlude.php
var source string

// Source returns the text of Postlude.php.
func Source() string { return source }
