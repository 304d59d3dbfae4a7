package promises

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/constant"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"
)

const module = "github.com/pccd/pccd"

//go:embed probe/probe.go
var probeSource string

// tree is one version of pccd: its source, typed, and its programs with the probe in them.
type tree struct {
	dir, bin string
	// packages are the product's: those under test/ and scripts/ are no promise.
	packages []*packages.Package
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func output(t *testing.T, command *exec.Cmd) []byte {
	t.Helper()
	var complaints bytes.Buffer
	command.Stderr = &complaints
	out, err := command.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", command, err, &complaints)
	}
	return out
}

func openTree(t *testing.T, dir string) *tree {
	tr := &tree{dir: must(filepath.Abs(dir)), bin: t.TempDir()}
	// With these, all trees share what is compiled already.
	env := append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false")
	var patterns []string
	for _, entry := range must(os.ReadDir(tr.dir)) {
		if name := entry.Name(); entry.IsDir() && name[0] != '.' && !slices.Contains([]string{"test", "scripts", "bin"}, name) {
			patterns = append(patterns, "./"+name+"/...")
		}
	}
	tr.packages = must(packages.Load(&packages.Config{Dir: tr.dir, Env: env, Mode: packages.LoadSyntax}, patterns...))
	if packages.PrintErrors(tr.packages) > 0 {
		t.Fatalf("%s does not compile", dir)
	}

	replace := map[string]string{}
	for name, source := range tr.probeFiles(t) {
		replace[filepath.Join(tr.dir, name)] = write(t, filepath.Join(tr.bin, fmt.Sprint(len(replace), ".go")), source)
	}
	overlay := write(t, filepath.Join(tr.bin, "overlay.json"), string(must(json.Marshal(map[string]any{"Replace": replace}))))
	build := exec.Command("go", "-C", tr.dir, "build", "-overlay", overlay, "-ldflags=-s -w", "-o", tr.bin, "./cmd/pccd", "./cmd/labpce")
	build.Env = env
	output(t, build)
	return tr
}

func (tr *tree) pkg(t *testing.T, path string) *packages.Package {
	i := slices.IndexFunc(tr.packages, func(p *packages.Package) bool { return p.PkgPath == module+"/"+path })
	if i < 0 {
		t.Fatalf("%s has no package %s", tr.dir, path)
	}
	return tr.packages[i]
}

// probeFiles returns the files that wire the probe in, by their place in the tree.
func (tr *tree) probeFiles(t *testing.T) map[string]string {
	const probe = module + "/internal/probe"
	files := map[string]string{"internal/probe/probe.go": probeSource}
	for program, loader := range map[string]string{"cmd/pccd": "internal/config", "cmd/labpce": "internal/labpce"} {
		files[program+"/zz_probe.go"] = fmt.Sprintf("package main\nimport (%q; loader %q)\nfunc init() { probe.Run(%s, loader.Load) }",
			probe, module+"/"+loader, rootCommand(t, tr.pkg(t, program)))
	}
	var variables string
	scope := tr.pkg(t, "internal/metrics").Types.Scope()
	for _, name := range scope.Names() {
		if _, ok := scope.Lookup(name).(*types.Var); ok {
			variables += "&" + name + ","
		}
	}
	files["internal/metrics/zz_probe.go"] = fmt.Sprintf("package metrics\nimport zzprobe %q\nfunc init() { zzprobe.Variables = []any{%s} }", probe, variables)
	return files
}

// rootCommand names the function from which main gets its command.
func rootCommand(t *testing.T, program *packages.Package) string {
	main := program.Types.Scope().Lookup("main").(*types.Func).Scope()
	for name, object := range program.TypesInfo.Uses {
		if main.Contains(name.Pos()) && object.Type().String() == "func() *github.com/spf13/cobra.Command" {
			return name.Name
		}
	}
	t.Fatalf("main of %s calls no func() *cobra.Command", program.PkgPath)
	return ""
}

func (tr *tree) command(t *testing.T, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, filepath.Join(tr.bin, program), args...)
}

// ask puts a question to the probe in one of the tree's programs.
func ask[T any](t *testing.T, tr *tree, program, question string, input ...string) (answer T) {
	t.Helper()
	command := tr.command(t, program)
	command.Env = append(os.Environ(), "PROBE="+question)
	command.Stdin = strings.NewReader(strings.Join(input, "\n"))
	if err := json.Unmarshal(output(t, command), &answer); err != nil {
		t.Fatal(err)
	}
	return answer
}

// constants returns the constant strings that a package's functions and variables use.
func constants(p *packages.Package) (found []string) {
	for _, file := range p.Syntax {
		ast.Inspect(file, func(node ast.Node) bool {
			if expression, ok := node.(ast.Expr); ok {
				if value := p.TypesInfo.Types[expression].Value; value != nil && value.Kind() == constant.String {
					found = append(found, constant.StringVal(value))
				}
			}
			return true
		})
	}
	return found
}
