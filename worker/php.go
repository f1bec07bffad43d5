package worker

import (
	"io"

	"github.com/postlude-dev/postlude/clients/php"
)

type phpCmd struct{}

func (*phpCmd) Help() string {
	return `The client is one file, for PHP 8.1 and later. It needs no extension.

Examples:

  worker php > Postlude.php`
}

func (*phpCmd) Run(env *environment) error {
	_, err := io.WriteString(env.Stdout, php.Source())
	return err
}
