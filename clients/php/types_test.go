package php

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// With strict_types, PHP itself checks every call that the tests make, but only where a type is declared.
func TestEverythingDeclaresItsType(t *testing.T) {
	assert.Equal(t, "checked", newWorker(t).runQuietly(`
		$ours = fn (array $names): array => preg_grep('/^postlude./i', $names);
		$functions = array_map(fn ($name) => new ReflectionFunction($name), $ours(get_defined_functions()['user']));
		$members = [];
		foreach ($ours(get_declared_classes()) as $name) {
			$class = new ReflectionClass($name);
			$own = fn ($member): bool => $member->class === $name;
			array_push($functions, ...array_filter($class->getMethods(), $own));
			array_push($members, ...array_filter($class->getProperties(), $own));
		}
		foreach ($functions as $function) {
			array_push($members, ...$function->getParameters());
			if (!$function->hasReturnType() && !str_ends_with($function->name, 'struct')) echo "$function->name() ";
		}
		foreach ($members as $member) {
			if (!$member->hasType()) echo "$member->name ";
		}
		echo count($members) > 100 ? 'checked' : 'too few';`))
}
