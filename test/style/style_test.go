// Package style holds the repository's Go code to rules that no linter has.
package style

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
)

const (
	hiddenEffect = "the header of an if or switch may only declare with :=; give this statement a line of its own"
	emptyCase    = "an empty case in a tagless switch is a guard; return early, or use if"
)

// offences returns a line for each statement that breaks a rule.
func offences(files *token.FileSet, file *ast.File) (found []string) {
	report := func(node ast.Node, rule string) {
		position := files.Position(node.Pos())
		found = append(found, fmt.Sprintf("%s:%d: %s", position.Filename, position.Line, rule))
	}
	checkInit := func(init ast.Stmt) {
		if assignment, ok := init.(*ast.AssignStmt); init != nil && (!ok || assignment.Tok != token.DEFINE) {
			report(init, hiddenEffect)
		}
	}
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.IfStmt:
			checkInit(node.Init)
		case *ast.TypeSwitchStmt:
			checkInit(node.Init)
		case *ast.SwitchStmt:
			checkInit(node.Init)
			for _, arm := range node.Body.List {
				if node.Tag == nil && len(arm.(*ast.CaseClause).Body) == 0 {
					report(arm, emptyCase)
				}
			}
		}
	}
	return found
}

func TestOneStatementDoesOneThing(t *testing.T) {
	const root = "../.."
	files, checked := token.NewFileSet(), 0
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name()[0] == '.' || entry.Name() == "bin"):
			return filepath.SkipDir
		case !strings.HasSuffix(path, ".go"):
			return nil
		}
		file, err := parser.ParseFile(files, path, nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		checked++
		for _, offence := range offences(files, file) {
			t.Error(strings.TrimPrefix(offence, root+"/"))
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d files: %v", checked, err)
	}
}

func TestEachFormIsCaught(t *testing.T) {
	for code, rule := range map[string]string{
		"if x = y; x {}":                      hiddenEffect,
		"if x += y; x > 0 {}":                 hiddenEffect,
		"if f(); x {}":                        hiddenEffect,
		"if n++; n > 1 {}":                    hiddenEffect,
		"if c <- 1; x {}":                     hiddenEffect,
		"if x {} else if x = y; x {}":         hiddenEffect,
		"switch x = y; { case x: f() }":       hiddenEffect,
		"switch f(); x { case 1: f() }":       hiddenEffect,
		"switch x = y; x.(type) {}":           hiddenEffect,
		"go func() { if x = y; x {} }()":      hiddenEffect,
		"switch {\ncase x:\ndefault: f() }":   emptyCase,
		"switch x := f(); { case x: /**/ }":   emptyCase,
		"if x := f(); x {}":                   "",
		"switch x := f(); { case x: f() }":    "",
		"switch x {\ncase 1:\ndefault: f() }": "",
		"for i = 0; i < n; i++ {}":            "",
		"select {\ncase <-c:\ndefault:\n}":    "",
	} {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "x.go", "package x\nfunc _() {\n"+code+"\n}", 0)
		if err != nil {
			t.Fatalf("%q: %v", code, err)
		}
		found := offences(files, file)
		if rule == "" && len(found) > 0 || rule != "" && (len(found) != 1 || !strings.HasSuffix(found[0], rule)) {
			t.Errorf("%q gave %q, want %q", code, found, rule)
		}
	}
}
