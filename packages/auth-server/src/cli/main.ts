import { runProgram } from '@keyturn/service/cli/run';
import { warnBeforeCommands } from '@keyturn/service/settings/variable-warnings';
import { Command } from 'commander';
import { unknownVariables } from '../settings.js';
import { addApplyCommand } from './apply.js';
import { addAuditCommand } from './audit.js';
import { addBackupCommands } from './backup.js';
import { addClientCommands } from './clients.js';
import { addDoctorCommand } from './doctor.js';
import { addExportCommand } from './export.js';
import { addImportCommand } from './import.js';
import { addKeyCommands } from './keys.js';
import { addLeakCommand } from './leak.js';
import { addMasterKeyCommands } from './master-key.js';
import { addMigrateCommand } from './migrate.js';
import { addRecordCommands } from './records.js';
import { addServeCommands } from './serve.js';
import { addUserCommands } from './users.js';

const program = new Command('keyturn').description(
  'The Keyturn authorization server. Settings come from KEYTURN_… variables and keyturn.yaml.',
);
addServeCommands(program);
addMigrateCommand(program);
addKeyCommands(program);
addMasterKeyCommands(program);
addLeakCommand(program);
addUserCommands(program);
addClientCommands(program);
addApplyCommand(program);
addExportCommand(program);
addRecordCommands(program);
addAuditCommand(program);
addImportCommand(program);
addBackupCommands(program);
addDoctorCommand(program);
warnBeforeCommands(program, unknownVariables(process.env));
await runProgram(program);
