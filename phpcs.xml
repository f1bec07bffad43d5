<?xml version="1.0"?>
<ruleset name="Postlude">
    <file>clients/php</file>
    <file>examples/php-shop</file>
    <arg name="extensions" value="php"/>
    <rule ref="PSR12">
        <!-- The client is one file, so that a shop can copy it. -->
        <exclude name="PSR1.Classes.ClassDeclaration.MultipleClasses"/>
        <!-- The example leaves a case by a function that never returns. -->
        <exclude name="PSR2.ControlStructures.SwitchDeclaration.TerminatingComment"/>
    </rule>
    <rule ref="Generic.PHP.Syntax"/>
    <rule ref="Generic.PHP.RequireStrictTypes"/>
    <rule ref="Generic.PHP.DeprecatedFunctions"/>
    <rule ref="Generic.CodeAnalysis.UnusedFunctionParameter"/>
</ruleset>
