package contract

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"sync"
)

const module = "github.com/postlude-dev/postlude"

// listed is a package as "go list" describes it.
type listed struct {
	ImportPath, Name, Dir, Export string
	Standard                      bool
	Imports, GoFiles              []string
}

// folder returns the package's folder in the module, "." for the root, or "" if
// it belongs to another module.
func folder(importPath string) string {
	if importPath == module {
		return "."
	}
	rest, _ := strings.CutPrefix(importPath, module+"/")
	if rest == importPath {
		return ""
	}
	return rest
}

// list returns the module's packages and all that they import, by import path.
var list = sync.OnceValues(func() (map[string]listed, error) {
	cmd := exec.Command("go", "list", "-deps", "-export", "-json=ImportPath,Name,Dir,Export,Standard,Imports,GoFiles", module+"/...")
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	packages := map[string]listed{}
	for decoder := json.NewDecoder(bytes.NewReader(out)); err == nil && decoder.More(); {
		var p listed
		err = decoder.Decode(&p)
		packages[p.ImportPath] = p
	}
	return packages, err
})
