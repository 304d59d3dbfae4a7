package promises

import (
	"go/types"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
)

func (tr *tree) importable() *apidiff.Module {
	m := &apidiff.Module{Path: module}
	for _, p := range tr.packages {
		if p.Name != "main" && !slices.Contains(strings.Split(p.PkgPath, "/"), "internal") {
			m.Packages = append(m.Packages, p.Types)
		}
	}
	return m
}

func goBreaks(release, now *tree) (breaks []string) {
	for _, change := range apidiff.ModuleChanges(release.importable(), now.importable()).Changes {
		if !change.Compatible {
			breaks = append(breaks, "Go API: "+change.Message)
		}
	}
	// apidiff lets an interface grow if it has an unexported method.
	released := release.interfaces()
	for name, methods := range now.interfaces() {
		for _, method := range methods {
			if before, ok := released[name]; ok && !slices.Contains(before, method) {
				breaks = append(breaks, "Go API: interface "+name+" gains "+method)
			}
		}
	}
	return breaks
}

// interfaces returns the exported methods of each exported interface.
func (tr *tree) interfaces() map[string][]string {
	found := map[string][]string{}
	for _, p := range tr.importable().Packages {
		for _, name := range p.Scope().Names() {
			object, isType := p.Scope().Lookup(name).(*types.TypeName)
			if !isType || !object.Exported() || !types.IsInterface(object.Type()) {
				continue
			}
			var methods []string
			for method := range types.NewMethodSet(object.Type()).Methods() {
				if method.Obj().Exported() {
					methods = append(methods, method.Obj().Name())
				}
			}
			found[p.Path()+"."+name] = methods
		}
	}
	return found
}
