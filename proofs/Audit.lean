import Lean

/-!
Fail if any declaration of this project rests on an axiom beyond Lean's standard three. An unfinished proof
counts, since it rests on `sorryAx`.

After `lake build`, run `lake env lean --run Audit.lean` in this folder. Modules are found on disk, so a
file that nothing imports is audited too, and one that was not built is an error.
-/

open Lean

def standardAxioms : List Name := [``propext, ``Classical.choice, ``Quot.sound]

def projectModules : IO (Array Name) := do
  let files ← System.FilePath.walkDir "." fun folder => pure (folder.fileName != some ".lake")
  (files.filter (·.extension == some "lean")).mapM (moduleNameOfFileName · none)

unsafe def main : IO UInt32 := do
  initSearchPath (← findSysroot)
  let modules ← projectModules
  -- With its extensions loaded, Lean looks up the axioms that it recorded as it built each module.
  enableInitializersExecution
  let env ← importModules (modules.map ({ module := · })) {} (loadExts := true)
  let mut checked := 0
  let mut faults := 0
  for module in env.header.moduleNames, data in env.header.moduleData do
    unless modules.contains module do continue
    for name in data.constNames do
      let (axioms, _) ← (collectAxioms name : CoreM _).toIO { fileName := "", fileMap := default } { env }
      checked := checked + 1
      for stray in axioms.filter (!standardAxioms.contains ·) do
        IO.eprintln s!"{module}: {name} rests on the axiom {stray}"
        faults := faults + 1
  IO.println s!"{checked} declarations in {modules.size} modules, {faults} uses of other axioms"
  return if faults == 0 && checked > 0 then 0 else 1
