package main

import (
	"errors"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"aggfw": main}) }

// TestScripts runs each testdata/*.txtar. Besides testscript's own commands there
// is "exits CODE PROGRAM ARG...". Scripts run in the machine's own network
// namespace, so those that start a gateway belong in integration/.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true, RequireUniqueNames: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
	})
}

func exits(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: exits CODE PROGRAM ARG...")
	}
	err, code := ts.Exec(args[1], args[2:]...), 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

func TestEveryCommandsHelpHasAnExampleThatParses(t *testing.T) {
	eachCommand(newRootCommand(), func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) || !strings.Contains(cmd.UsageString(), cmd.Example) {
			t.Errorf("the help of %q has no example of it", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			for _, args := range invocations(line) {
				if err := parse(args); err != nil {
					t.Errorf("example %q: %v", strings.TrimSpace(line), err)
				}
			}
		}
	})
}

// invocations returns the arguments of each aggfw in a line of shell.
func invocations(line string) (found [][]string) {
	for _, part := range strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("|&;()", r) }) {
		if i := strings.IndexAny(part, "<>#"); i >= 0 {
			part = part[:i]
		}
		words := strings.Fields(part)
		if i := slices.Index(words, "aggfw"); i >= 0 {
			found = append(found, words[i+1:])
		}
	}
	return found
}

// parse checks a command line without running it.
func parse(args []string) error {
	cmd, rest, err := newRootCommand().Find(args)
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(rest); err != nil {
		return err
	}
	return errors.Join(cmd.ValidateArgs(cmd.Flags().Args()), cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}

func TestEveryCommandExits0ForHelpAnd2ForAnUnknownFlag(t *testing.T) {
	eachCommand(newRootCommand(), func(cmd *cobra.Command) {
		for flag, want := range map[string]int{"--help": 0, "--no-such-flag": exitUsage} {
			run := exec.Command("aggfw", append(strings.Fields(cmd.CommandPath())[1:], flag)...)
			run.Env = append(run.Environ(), "GORACE=atexit_sleep_ms=0")
			if out, _ := run.CombinedOutput(); run.ProcessState.ExitCode() != want || !strings.Contains(string(out), cmd.CommandPath()) {
				t.Errorf("%s %s: exit code %d, want %d\n%s", cmd.CommandPath(), flag, run.ProcessState.ExitCode(), want, out)
			}
		}
	})
}

// A script's unset variable must not stand for the defaults.
func TestAnEmptyPathIsWrongUsage(t *testing.T) {
	takesPath := regexp.MustCompile(`(?m)^ +(?:-\w, )?(--\S+) (?i:file|path|folder) `)
	tried := 0
	eachCommand(newRootCommand(), func(cmd *cobra.Command) {
		for _, flag := range takesPath.FindAllStringSubmatch(cmd.Flags().FlagUsages(), -1) {
			for path, want := range map[string]int{"some": 0, "": exitUsage} {
				root := newRootCommand()
				eachCommand(root, func(c *cobra.Command) {
					c.Args, c.RunE = cobra.ArbitraryArgs, func(*cobra.Command, []string) error { return nil }
				})
				tried++
				if got := execute(root, append(strings.Fields(cmd.CommandPath())[1:], flag[1], path)); got != want {
					t.Errorf("%s %s %q: exit code %d, want %d", cmd.CommandPath(), flag[1], path, got, want)
				}
			}
		}
	})
	if tried == 0 {
		t.Error("no flag takes a path")
	}
}
